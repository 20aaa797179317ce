"""What every package needs: errors, files, tables and progress."""
