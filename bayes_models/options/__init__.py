"""How an option of the command line stands for a keyword. Nothing heavy is imported, so that help comes at once."""
