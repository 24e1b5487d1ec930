"""Convert the frames, arrays and columns that users pass to floats and labels."""
