"""PaDiM and PatchCore on ResNet features, in the three real scenes of `benchmarks.field images`."""

import logging
from pathlib import Path

import forecastad_jax as fad
from benchmarks import harness
from benchmarks.field import images

DETECTORS = {"PaDiM": "padim", "PatchCore": "patchcore"}


def main() -> None:
    """Measure both detectors on each network, and publish."""
    parser = harness.parser(__doc__)
    parser.add_argument("weights", nargs="+", type=Path, help="folders with a model.safetensors, named as the network")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    scenes, rows = {name: images.load(args.data, name) for name in images.SCENES}, []
    for weights in args.weights:
        for method, detector in DETECTORS.items():
            model = fad.create(detector, extractor="resnet", extractor_weights=str(weights), set_aside=False)
            figures = {
                name: images.measure(images.fitted(model, scene.train, remembers=False), scene)
                for name, scene in scenes.items()
            }
            rows.append(images.summary_row(f"{method}, {weights.name}", figures))
    note = "AUROC on the synthetic faults and the people of the first table of these scenes; one seed; timm's weights."
    command = " ".join(["python -m benchmarks.resnet_peers", *(weights.name for weights in args.weights)])
    harness.publish(
        "field_images_resnet", [harness.Table("Three real scenes, on ResNet features", rows, note)], command
    )


if __name__ == "__main__":
    main()
