"""Plain American calls and puts on `Auto`."""
