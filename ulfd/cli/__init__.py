"""The `ulfd` command."""
