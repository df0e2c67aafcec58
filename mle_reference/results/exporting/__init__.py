"""Tables for a paper or a spreadsheet. Whatever a label holds, it arrives as text."""
