"""The methods that find a solution. Each proposes points, and none can grant success."""
