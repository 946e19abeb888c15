"""Ground filters, and heights above the ground they find."""
