"""What the stored rows say: errors, innovations, the model's fit and the requirements."""
