"""The one engine: a core that checks and keeps, and steps that offer it points and bounds."""
