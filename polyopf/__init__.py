"""Moment relaxations with certified bounds."""
