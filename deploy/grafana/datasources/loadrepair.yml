apiVersion: 1

datasources:
  - name: loadrepair
    uid: loadrepair
    type: grafana-postgresql-datasource
    access: proxy
    url: database:5432
    user: reader
    isDefault: true
    jsonData:
      database: loadrepair
      # The connection never leaves the containers' own network.
      sslmode: disable
      postgresVersion: 1500
      maxOpenConns: 8
    secureJsonData:
      password: $READER_PASSWORD
