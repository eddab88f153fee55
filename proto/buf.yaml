version: v2
lint:
  use:
    - STANDARD
  except:
    # `Decisions` and `Cache` are the services' public names.
    - SERVICE_SUFFIX
breaking:
  use:
    - FILE
