# A release's folder holds data. Its plugin's tests are run by test_example_plugin.py.
collect_ignore_glob = ["[0-9]*"]
