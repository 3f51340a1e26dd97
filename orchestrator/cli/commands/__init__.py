"""One module for each command, with a function of the same name. To add one, list it in `program.COMMANDS` too.

The function's parameters are the command's arguments and options, and its docstring is the command's help.
"""
