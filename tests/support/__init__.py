"""Problem builders, references and stand-ins that the tests share."""
