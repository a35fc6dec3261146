"""Reading and writing files safely: text, TOML, output folders and what ships in the package."""
