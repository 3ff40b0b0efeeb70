"""The subcommands of `ivkit`. Each imports what it needs only when it runs."""
