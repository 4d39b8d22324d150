"""The devices that are compiled for. This module must not import JAX."""

from typing import NamedTuple

# NVIDIA's figures for the A100 SXM with 80 GB, in the fields of XLA's GpuTargetConfigProto.
A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info { major: 9 minor: 8 }
runtime_version { major: 12 minor: 9 patch: 0 }
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  device_memory_size: 85899345920
  memory_bandwidth: 2039000000000
  l2_cache_size: 41943040
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""
# Only the CPU's back end starts. Without the TPU settings, libtpu asks a cloud's metadata server.
SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "JAX_NUM_CPU_DEVICES": "2",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}


class Target(NamedTuple):
    device: str
    precision: str
    plugin: str
    """"cuda" or "tpu", which also names its environment."""
    memory: int
    """The bytes that JAX may use. On a GPU that is three quarters of the card."""

    @property
    def name(self) -> str:
        return f"{self.device}, {self.precision}"


TARGETS = [
    Target("TPU v5e", "float32", "tpu", 16 * 10**9),
    Target("A100", "float32", "cuda", 60 * 2**30),
    Target("A100", "float64", "cuda", 60 * 2**30),
]
