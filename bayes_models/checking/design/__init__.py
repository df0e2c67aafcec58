"""The arrays that both engines read, built again from the user's table by the model's formula and keywords."""
