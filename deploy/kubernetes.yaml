# A cluster for the Dask Kubernetes operator:  kubectl apply -f deploy/kubernetes.yaml
# Build the image from deploy/Dockerfile, push it, and put its name in the two `image` fields.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: daskrecon
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: registry.example.com/daskrecon:latest
          args: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
          env:
            # The tasks of a worker that has been silent for this long go to others.
            - {name: DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL, value: 60s}
            # Pods are evicted through no fault of their tasks.
            - {name: DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES, value: "10"}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 5
            timeoutSeconds: 10
          livenessProbe:
            httpGet: {port: http-dashboard, path: /health}
            initialDelaySeconds: 30
            periodSeconds: 20
            timeoutSeconds: 15
            failureThreshold: 6
          securityContext: &unprivileged
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
    service:
      # Never a NodePort or a LoadBalancer: a scheduler runs the code of anyone who can reach it.
      type: ClusterIP
      selector:
        dask.org/cluster-name: daskrecon
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 8
    spec:
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: registry.example.com/daskrecon:latest
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 4GiB,
                 --dashboard-address, "0.0.0.0:8788", --no-dashboard]
          envFrom:
            # For object storage: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and the like.
            - secretRef: {name: daskrecon-storage, optional: true}
          ports:
            - {name: http-dashboard, containerPort: 8788, protocol: TCP}
          resources:
            requests: {cpu: "4", memory: 4Gi}
            limits: {memory: 4Gi}
          livenessProbe:
            httpGet: {port: http-dashboard, path: /health}
            initialDelaySeconds: 60
            periodSeconds: 20
            timeoutSeconds: 15
            failureThreshold: 6
          securityContext: *unprivileged
