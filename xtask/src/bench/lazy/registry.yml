# The address and the storage folder come from the environment.
version: 0.1
log:
  level: error
  accesslog:
    disabled: true
storage:
  cache:
    blobdescriptor: inmemory
  filesystem: {}
http:
  secret: none
