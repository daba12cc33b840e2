"""Where a sequence puts each spin: fields, phases and mappings."""
