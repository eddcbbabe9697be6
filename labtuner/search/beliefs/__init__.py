"""What the trials say of any tuning: from their scores alone, or from a twin that they correct."""
