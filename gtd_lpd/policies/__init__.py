"""Every kind of policy behind one interface, for roll-outs and off-policy fits alike."""
