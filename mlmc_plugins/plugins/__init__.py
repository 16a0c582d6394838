"""The plugin host: hooks, discovery and the choice of components. It knows no one component."""
