"""The `wpcn` command. Start at `_main.py`; `_parser.py` has the flags, and each command a file."""
