"""Lightning's private handling of the train loader."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tsa.callbacks.trainer_access import TrainerAccess


class LoaderAccess:
    def __init__(self, access: TrainerAccess) -> None:
        self._access = access
        self._fit_loop = access.trainer.fit_loop

    def watch_train_loader(self, watcher: Callable[[Any], None]) -> None:
        """`watcher` sees the user's loader before Lightning gives it a DistributedSampler."""

        original = self._fit_loop._data_source.dataloader

        def load() -> Any:
            watcher(loader := original())
            return loader

        self._access.replace(self._fit_loop._data_source, "dataloader", load)

    def tap_iteration(
        self, choose: Callable[[], Sequence[Any]], restores_states: Callable[[], bool]
    ) -> None:
        """Whenever Lightning begins a pass, it iterates what `choose` gives in place of `loaders`.

        `trainer.train_dataloader` stays the user's.
        """
        access, load_states = self._access, self._fit_loop._load_combined_loader_states

        def tap() -> None:
            combined = self._fit_loop._combined_loader
            base = getattr(combined, "untapped_class", type(combined))

            def iterate(combined: Any) -> Any:
                own = combined._flattened
                if access.is_active():
                    combined._flattened = list(choose())
                pairs = zip(combined._flattened, own, strict=True)
                access.reads_stand_ins = any(read is not loader for read, loader in pairs)
                try:
                    return base.__iter__(combined)
                finally:
                    combined._flattened = own

            members = {"__iter__": iterate, "untapped_class": base}
            combined.__class__ = type(base.__name__, (base,), members)
            tapped[:] = [combined]
            if restores_states():
                self._fit_loop._combined_loader_states_to_load = []
            load_states()

        def untap() -> None:
            for combined in tapped:
                combined.__class__ = combined.untapped_class

        tapped: list[Any] = []
        self._access.undo.callback(untap)
        self._access.replace(self._fit_loop, "_load_combined_loader_states", tap)

    @property
    def loaders(self) -> Sequence[Any]:
        return self._fit_loop._combined_loader.flattened

    @property
    def is_ahead(self) -> bool:
        """Lightning fetches one batch ahead from a loader with no length."""
        return bool(self._fit_loop._data_fetcher.batches)

    def restart(self) -> None:
        iter(self._fit_loop._data_fetcher)

    def read(self) -> tuple[Any, bool]:
        fetcher = self._fit_loop._data_fetcher
        return next(fetcher)[0], fetcher.done

    def iterators(self) -> Sequence[Iterator[Any]]:
        return self._fit_loop._combined_loader._iterator.iterators

    def count_as_read(self, batches: int) -> None:
        fetcher = self._fit_loop._data_fetcher
        fetcher.fetched += batches
        fetcher.done = fetcher.done or (
            fetcher.length is not None and fetcher.fetched >= fetcher.length
        )

    def loader_epoch(self) -> int:
        """The epoch in which the loader was last asked for."""
        return int(max(0, self._fit_loop._last_train_dl_reload_epoch))

    def reload_as_of(self, epoch: int) -> None:
        """Ask for the loader that the run had, if it gets a new one now and then."""
        if not self._access.trainer.reload_dataloaders_every_n_epochs:
            return
        epochs = self._fit_loop.epoch_progress.current
        now = epochs.completed, epochs.processed
        epochs.completed = epochs.processed = epoch
        self._fit_loop._combined_loader = None
        self._fit_loop.setup_data()
        epochs.completed, epochs.processed = now


class Unread:
    """Stands in for a loader while Lightning begins a pass that is not to be read from it."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[Any]:
        return iter(())
