"""One module per subcommand: config in, files out."""
