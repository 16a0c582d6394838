"""What the command line writes: CSV, pictures, reports, listings and the progress bar."""
