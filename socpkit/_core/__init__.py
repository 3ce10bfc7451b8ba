"""What every floor needs: errors, types, arguments, seeds, the registry and the machine."""
