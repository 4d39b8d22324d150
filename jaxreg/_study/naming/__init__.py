"""The one object that tables, reports and plots ask for their words and scale."""
