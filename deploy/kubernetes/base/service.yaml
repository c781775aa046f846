# Headless: its name resolves to every ready replica, and the clients balance over them.
apiVersion: v1
kind: Service
metadata:
  name: cans
spec:
  clusterIP: None
  ports:
    - { name: grpc, port: 50051, appProtocol: grpc }
    - { name: metrics, port: 9464 }
