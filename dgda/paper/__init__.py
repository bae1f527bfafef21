"""The comparison with Pirouzi et al. (2022): what they print, and the page that sets it beside ours."""
