"""The operator's window. It shows and asks; no rule of safety or scoring lives here."""
