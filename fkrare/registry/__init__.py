"""Plugins: finding them, and naming them with their options."""
