version: v2
lint:
  use: [STANDARD]
  # Where an operation has a usual kind, that one is zero and has its own name.
  except: [ENUM_ZERO_VALUE_SUFFIX]
breaking:
  use: [PACKAGE]
