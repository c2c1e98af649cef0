"""The language of expressions: typed nodes, the parser, the variables, and evaluation on tensors or intervals."""
