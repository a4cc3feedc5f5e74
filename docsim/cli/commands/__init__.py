"""The click commands. Each is named as in the shell, and `app.COMMANDS` lists its module."""
