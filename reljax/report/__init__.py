"""Tables and charts as text, plots and HTML. It knows nothing of what they show."""
