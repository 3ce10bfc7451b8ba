"""The compiled engine: it records what the user's methods do, and runs that as vector code with exact derivatives."""
