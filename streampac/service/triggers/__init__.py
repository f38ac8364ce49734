"""The live half of the triggers: from the receiver's chunks to the outputs, each at its moment."""
