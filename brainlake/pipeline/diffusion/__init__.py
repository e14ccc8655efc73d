"""From preprocessed DWI to tensor maps, connectomes and their QC."""
