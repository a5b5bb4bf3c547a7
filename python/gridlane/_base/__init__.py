"""What every level needs: errors, `Status`, checks of arguments, labels, memory and types."""
