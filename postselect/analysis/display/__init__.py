"""Tables, panels and pages. Nothing here knows a filter or a result."""
