"""Rigs that send samples by themselves, and the steps that those samples belong to."""
