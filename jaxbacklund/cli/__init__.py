"""The `jaxbacklund` command, and its exit statuses.

`arguments` reads the command line without JAX, so that --help is quick. `main` then imports the subcommand's module.
"""

OK = 0
UNTRUSTED = 1
BAD_INPUT = 2
# The shell's own, for Ctrl-C and for a closed pipe
INTERRUPTED = 130
BROKEN_PIPE = 141

STDOUT = "-"  # in place of the name of an output
