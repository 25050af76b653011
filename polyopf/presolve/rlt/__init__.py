"""The reformulation-linearization technique (RLT): a real problem as linear rows on any box."""
