max_height: null
