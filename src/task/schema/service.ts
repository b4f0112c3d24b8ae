import * as z from "zod";
import { anyMap, count, labels, oneOf, refuse, seconds } from "./fields.js";

const probePath = z.string().regex(/^[/$]/, 'must start with "/", as in /health.');

const readinessProbe = z.strictObject({
  path: probePath,
  initial_delay_seconds: seconds.optional(),
  timeout_seconds: seconds.optional(),
  endpoint_probe_interval_seconds: seconds.optional(),
  consecutive_failure_threshold_timeout: seconds.optional(),
  post_data: z.union([z.string(), anyMap]).optional(),
  headers: labels.optional(),
});

const delays = { upscale_delay_seconds: seconds.optional(), downscale_delay_seconds: seconds.optional() };

const replicaPolicy = z
  .strictObject({
    min_replicas: count,
    max_replicas: count.optional(),
    num_overprovision: count.optional(),
    target_qps_per_replica: z.union([z.number().min(0), z.record(z.string(), z.number().min(0))]).optional(),
    dynamic_ondemand_fallback: z.boolean().optional(),
    base_ondemand_fallback_replicas: count.optional(),
    spot_placer: oneOf(["dynamic_fallback"]).optional(),
    ...delays,
  })
  .superRefine(({ min_replicas: min, max_replicas: max, target_qps_per_replica: qps }, context) => {
    if (max === undefined) {
      if (qps !== undefined) {
        refuse(context, ["target_qps_per_replica"], 'needs "max_replicas" to scale up to. Add it.');
      }
    } else if (max < min) refuse(context, ["max_replicas"], "is below min_replicas. Raise it.");
    else if (max !== min && qps === undefined) {
      refuse(
        context,
        ["max_replicas"],
        'differs from min_replicas, so "target_qps_per_replica" must say when to scale. Add it.',
      );
    }
  });

export const poolSchema = z
  .strictObject({
    workers: count,
    min_workers: count,
    max_workers: count,
    queue_length_threshold: z.int().min(1),
    ...delays,
  })
  .partial()
  .superRefine(({ min_workers: min, max_workers: max }, context) => {
    if (min !== undefined && max === undefined) {
      refuse(context, ["min_workers"], 'needs "max_workers" beside it. Add it.');
    }
    if (min !== undefined && max !== undefined && max < min) {
      refuse(context, ["max_workers"], "is below min_workers. Raise it.");
    }
  });

export const serviceSchema = z
  .strictObject({
    readiness_probe: z.union([probePath, readinessProbe]),
    replicas: count,
    replica_policy: replicaPolicy,
    ports: z.int().min(1).max(65_535),
    load_balancing_policy: oneOf(["least_load", "round_robin", "instance_aware_least_load"]),
    load_balancer: z.strictObject({ stream_timeout_seconds: seconds.optional() }),
    tls: z.strictObject({ keyfile: z.string(), certfile: z.string() }),
    pool: poolSchema,
    workers: count,
  })
  .partial()
  .superRefine(({ replicas, replica_policy }, context) => {
    if (replicas !== undefined && replica_policy) {
      refuse(context, ["replicas"], 'cannot stand beside "replica_policy". Keep one of the two.');
    }
  });
