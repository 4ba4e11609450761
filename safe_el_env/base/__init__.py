"""What every layer needs: errors, files, compilation and small numerics."""
