"""The methods. Each proposes candidates, and none can declare success."""
