"""The web app: its server, and the pages that it keeps in step with a browser."""
