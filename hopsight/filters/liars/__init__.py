"""Outvoting sensors that lie: a bank of filters, each of which leaves some sensors out."""
