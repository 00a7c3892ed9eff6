"""The stages of `compare_policies`: its inputs, one policy's fit, and all of them."""
