# One job with a wheel task on serverless compute. The workspace comes from your CLI profile.
#
#   databricks bundle deploy --var epsilon=2
#   databricks bundle run join_size
bundle:
  name: ldp-udfs

artifacts:
  wheel:
    type: whl
    path: .
    build: python3 -m pip wheel --no-deps --wheel-dir dist .

# The defaults count pairs of a customer and a supplier in one nation, in Databricks' sample data.
variables:
  left:
    description: A table in the catalogue.
    default: samples.tpch.customer
  right:
    description: The table to join it with.
    default: samples.tpch.supplier
  columns:
    description: COL, or LEFT_COL=RIGHT_COL.
    default: c_nationkey=s_nationkey
  left_id:
    description: A unique column of the left table, for the pilot, since serverless compute cannot pin rows.
    default: c_custkey
  right_id:
    description: A unique column of the right table.
    default: s_suppkey
  epsilon:
    description: What each row spends in each run.
    default: "4"

resources:
  jobs:
    join_size:
      name: ldpjoin join size
      tasks:
        - task_key: estimate
          environment_key: default
          # A retry would spend ε again. Auto-optimisation retries too.
          max_retries: 0
          disable_auto_optimization: true
          python_wheel_task:
            package_name: ldp_udfs
            entry_point: ldpjoin-job
            parameters:
              - join
              - table:${var.left}
              - table:${var.right}
              - --on=${var.columns}
              - --row-id=left.${var.left_id}
              - --row-id=right.${var.right_id}
              - --epsilon=${var.epsilon}
      environments:
        - environment_key: default
          spec:
            # The package needs Python 3.11 or later.
            environment_version: "2"
            dependencies:
              - ./dist/*.whl

targets:
  dev:
    default: true
    mode: development
