"""Check evidence that has not been written to a file."""

from polyopf.opf.verification import subject_of
from polyopf.proofs.verification import verify_evidence


def verify_proof(network, proof):
    return verify_evidence(subject_of(network, proof.options), proof)
