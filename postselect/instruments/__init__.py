"""QCoDeS drivers. A driver knows knobs, not physics."""
