"""All that is peculiar to format 3: a form was one list of parts, and its draws were one vector of standard normals."""
