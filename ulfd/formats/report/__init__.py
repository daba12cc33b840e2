"""Results for people: words, pictures and the HTML report."""
