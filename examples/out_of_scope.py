"""Tell which requests an assistant was not built for, from a pretrained model's embeddings.

Each known intent gets a density on the embeddings, and a request that none explains is out of
scope. This needs ``pip install ".[features]"``, and downloads a model of 90 MB.
"""

import torch
from transformers import AutoModel, AutoTokenizer

import torchglasso as tg

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
KNOWN = {
    "weather": "will it rain today; how hot is it outside; what is the forecast for tomorrow; "
    "do I need an umbrella; is it going to snow this weekend; how windy will it be tonight",
    "alarm": "wake me up at seven; set an alarm for noon; cancel my morning alarm; "
    "start a timer for ten minutes; ring in half an hour; move my alarm to six thirty",
    "bank": "how much is in my account; send fifty dollars to my sister; show my recent payments; "
    "freeze my credit card; when is my next bill due; move some money to savings",
}
IN_SCOPE = ["will it be cold tomorrow", "set a timer for an hour", "what is my account balance"]
OUT_OF_SCOPE = ["who wrote war and peace", "a recipe for lentil soup", "why do cats purr"]


@torch.no_grad()
def embed(sentences: list[str]) -> torch.Tensor:
    """Return the mean of each sentence's token vectors, scaled to unit length."""
    tokens = AutoTokenizer.from_pretrained(MODEL)(sentences, padding=True, return_tensors="pt")
    vectors = AutoModel.from_pretrained(MODEL)(**tokens).last_hidden_state
    return torch.nn.functional.normalize((vectors * tokens.attention_mask[..., None]).sum(1))


def main() -> tuple[torch.Tensor, torch.Tensor]:
    known = [(text, k) for k, texts in enumerate(KNOWN.values()) for text in texts.split("; ")]
    texts, labels = zip(*known, strict=True)
    X, queries = embed([*texts, *IN_SCOPE, *OUT_OF_SCOPE]).split(len(texts))

    # No option here depends on the embeddings' scale, and none was tuned to these sentences.
    head = tg.nn.SparseGaussianMixture(
        len(KNOWN), X.shape[1], 0.003, scale="mean", shrinkage="oas", pooling=0.9, df=10
    )
    head.fit(X, labels=labels, supervised=True)
    scores, intents = head.log_prob(queries), head.predict(queries)
    for text, score, intent in zip(IN_SCOPE + OUT_OF_SCOPE, scores, intents, strict=True):
        print(f"{score:6.0f}  {list(KNOWN)[intent]:8} {text}")
    print("The lowest scores are out of scope. Choose the threshold on held-out requests.")
    return scores, intents


if __name__ == "__main__":
    main()
